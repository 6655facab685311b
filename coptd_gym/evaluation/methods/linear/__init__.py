"""The linear method: least-squares values and state ratios on features."""
