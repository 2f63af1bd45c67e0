"""The digest: a few thousand weighted ages that stand for any amount of data, whatever the model."""
