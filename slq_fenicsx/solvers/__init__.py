"""The methods. Each builds an `Engine`, which is all that a `Solution` knows of them."""
