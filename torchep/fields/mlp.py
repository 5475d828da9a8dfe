"""A field from a multilayer perceptron: f(z) = MLP(z) + a linear map of z."""

from collections.abc import Sequence
from itertools import pairwise

from torch import Tensor, nn

from torchep.fields.coordinates import Coordinates


class MLPField(nn.Module):
    """The network works in float32, on positions normalised in the data's own precision."""

    def __init__(
        self, coordinates: Coordinates, hidden: Sequence[int], antisymmetric: bool = False
    ) -> None:
        super().__init__()
        self.coordinates = coordinates
        self.hidden = tuple(hidden)
        self.antisymmetric = antisymmetric
        device = coordinates.origin.device
        widths = [coordinates.inputs, *hidden]
        self.layers = nn.ModuleList(nn.Linear(a, b, device=device) for a, b in pairwise(widths))
        self.head = nn.Linear(widths[-1], coordinates.outputs, device=device)
        self.skip = nn.Linear(widths[0], coordinates.outputs, bias=False, device=device)
        # The field starts at zero, so that no random part is left where the data says nothing.
        for parameter in (*self.head.parameters(), self.skip.weight):
            nn.init.zeros_(parameter)

    def _network(self, z: Tensor) -> Tensor:
        h = z
        for layer in self.layers:
            h = nn.functional.silu(layer(h))
        return self.head(h) + self.skip(z)

    def forward(self, x: Tensor) -> Tensor:
        z = self.coordinates(x).to(self.head.weight.dtype)
        f = self._network(z)
        if self.antisymmetric:
            f = (f - self._network(self.coordinates.mirrored(z))) / 2
        return self.coordinates.covector(f, x)
