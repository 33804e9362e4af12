"""The reports and metrics of the pipeline's runs."""
