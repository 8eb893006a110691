"""Refining the proposed poses, and measuring how well each fits."""
