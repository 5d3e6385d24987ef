"""The E-step and Louis' identity, on blocks of arrays whose results add up."""
