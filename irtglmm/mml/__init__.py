"""Item response models by marginal maximum likelihood on a fixed grid."""
