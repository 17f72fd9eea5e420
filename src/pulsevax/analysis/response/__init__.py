"""The derivatives of a measure by each value of a model, with their errors."""
