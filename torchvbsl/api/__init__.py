"""What users call: `fit`, `fit_many`, `amortize`, `diagnose`, `load` and the LightningModule."""
