"""An Estimate as a plain record, for JSON files and for pickles."""
