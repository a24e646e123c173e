"""What every stage uses: time limits, test points and high-precision arithmetic."""
