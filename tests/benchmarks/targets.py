"""The benchmark's verdict. Every miss is printed, but only one beyond the noise fails the run."""

NOISE = 0.1  # How far a ratio moves from run to run on a shared machine.


class Targets:
    def __init__(self):
        self.misses, self.failed = [], False

    def at_least(self, target, figure, row, noise=NOISE):
        if figure < target:
            self._miss(f"{row}: {figure:.2f}, under {target}", figure >= target * (1 - noise))

    def at_most(self, target, figure, row, noise=NOISE):
        if figure > target:
            self._miss(f"{row}: {figure:.2f}, over {target}", figure <= target * (1 + noise))

    def _miss(self, text, is_noise):
        self.misses.append(f"Missed, within the noise: {text}" if is_noise else f"FAILED: {text}")
        self.failed |= not is_noise
