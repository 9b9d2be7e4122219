"""The tile low-rank product, side by side with us at equal error: python -m bench.low_rank"""
