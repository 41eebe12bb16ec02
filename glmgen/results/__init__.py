"""What a fit offers: inference, prediction, summaries, plots and saved models."""
