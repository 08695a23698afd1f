"""What a calibration is saved as."""
