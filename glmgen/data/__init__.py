"""From frames and files to typed columns, and to one Rows."""
