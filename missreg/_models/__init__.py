"""The constructors. They wire the layers together and hold no mathematics."""
