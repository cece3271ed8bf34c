"""Models with a hidden state: a subspace start, refined on the prediction error."""
