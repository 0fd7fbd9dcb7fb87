"""An image's layout, and samples of it: what the noise's measurement and the plans both read."""
