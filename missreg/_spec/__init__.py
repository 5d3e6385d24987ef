"""What the model is: its variables, the rules that infer its conditionals, and the result."""
