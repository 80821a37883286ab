"""The values, wherever they are stored: visiting, checking and resampling them."""
