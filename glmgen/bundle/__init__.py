"""Export: a family or a fit as a bundle of plain C, with its companions."""
