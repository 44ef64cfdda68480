"""What fails the benchmark: a peer that is faster, or a cost that grows faster than its input."""

# A linear cost grows as fast as its input, so noise alone can put its measurement a little over.
GROWTH_NOISE = 1.2


class Verdict:
    def __init__(self):
        self.failures = []

    def check_lead(self, row, times_as_fast):
        """`times_as_fast` is a peer's time for a read or a write, divided by ours."""
        if times_as_fast < 1:
            self.failures.append(f"{row}: we are only {times_as_fast:.2f} times as fast as a peer")

    def check_growth(self, row, *, input_growth, cost_growth):
        """Each growth is the figure for the larger input, divided by that for the smaller."""
        if cost_growth > input_growth * GROWTH_NOISE:
            self.failures.append(
                f"{row}: {input_growth:.1f} times the input costs {cost_growth:.1f} times as much"
            )
