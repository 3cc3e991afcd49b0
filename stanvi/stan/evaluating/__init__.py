"""What users ask of a model at points of their own: its density and its transforms."""
