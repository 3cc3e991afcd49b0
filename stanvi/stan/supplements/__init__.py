"""What the embedded engine lacks, written in Stan and added to a program unseen."""
