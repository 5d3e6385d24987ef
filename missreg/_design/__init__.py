"""From a resolved model and its rows to numbers: features, bases and checks of rank."""
