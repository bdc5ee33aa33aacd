"""Which rank holds which rows and columns, and every sum across ranks."""
