"""svi with neighbours against GPBoost, LightGBM and an earlier release."""
