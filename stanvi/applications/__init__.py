"""The paper's examples as tools: tables in, and labelled results out."""
