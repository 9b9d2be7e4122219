"""Random faults on random benches, each checked against the promise of docs/safety.md."""
