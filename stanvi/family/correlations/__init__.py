"""The correlation matrix of ψ: at full rank, or with factors."""
