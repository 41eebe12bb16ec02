"""From a formula's text to a typed tree of terms, and from that to designs."""
