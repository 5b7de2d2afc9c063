"""The neural network of a trained policy in NumPy, and the form in which it is stored."""

from dataclasses import dataclass

import numpy as np

from ..._core.checks import Array, as_choice
from ...sets import Plant
from .archive import Arrays, Header, array_with_shape
from .perception import Features, Perception

ACTIVATIONS = ("tanh", "relu")
_PERCEPTION = "observe", "history", "advisor"
"""The attributes of a `Perception` that a file stores, apart from `preview`."""


@dataclass(frozen=True)
class Network:
    """A multilayer perceptron that computes actions.

    Its output passes through tanh if `squashed` is true, and is multiplied by `gain`. For a
    residual agent, the result is added to the action of the agent's MPC. The action is then clipped
    to the interval from −1 to 1.
    """

    perception: Perception
    layers: tuple[tuple[Array, Array], ...]
    """The weights and the biases of each layer of neurons. Weights have a row for each input."""
    activation: str
    squashed: bool
    gain: float

    def __call__(self, values: Array, advice: Array | float) -> Array:
        """Return the actions for the network inputs `values`.

        `advice` is the action of a residual agent's MPC, and 0 for any other agent.
        """
        for weights, bias in self.layers[:-1]:
            values = values @ weights + bias
            values = np.tanh(values) if self.activation == "tanh" else np.maximum(values, 0.0)
        weights, bias = self.layers[-1]
        values = values @ weights + bias
        values = advice + self.gain * (np.tanh(values) if self.squashed else values)
        return np.minimum(np.maximum(values, -1.0), 1.0)

    def pack(self) -> tuple[Header, Arrays]:
        """Return the header and the arrays that store the network.

        The layers are stored as float32, which is the type in which they were trained.
        """
        arrays: Arrays = dict(vars(self.perception.features))
        for index, (weights, bias) in enumerate(self.layers):
            arrays[f"weights_{index}"] = weights.astype(np.float32)
            arrays[f"bias_{index}"] = bias.astype(np.float32)
        shape: Header = {
            "layers": len(self.layers),
            "activation": self.activation,
            "squashed": self.squashed,
            "gain": self.gain,
        }
        perception = self.perception
        if perception.remembers or perception.observe != "state" or perception.preview:
            shape["perception"] = {key: getattr(perception, key) for key in _PERCEPTION}
        if perception.preview:
            shape["perception"]["preview"] = perception.preview
        return shape, arrays

    @staticmethod
    def unpack(header: Header, arrays: Arrays, plant: Plant) -> "Network":
        """Return the network that `pack` stored, after checking its shapes against the plant."""

        def take(name: str, *shape: int) -> Array:
            return np.ascontiguousarray(array_with_shape(arrays, name, *shape), np.float64)

        given = header.get("perception", {})
        n_inputs = plant.n_inputs
        n = len(Features.of(plant, 1.0, given.get("observe", "state")).error_scale)
        features = Features(take("centre", 2 * n), take("scale", 2 * n), take("error_scale", n))
        gain = float(header["gain"])
        if not (min(features.scale.min(), features.error_scale.min()) > 0 and 0 < gain < np.inf):
            raise ValueError("its scales and its gain must be positive")
        perception = Perception(plant, features, **given)
        layers = []
        width = perception.size
        for index in range(header["layers"]):
            next_width = arrays[f"bias_{index}"].size
            weights = take(f"weights_{index}", width, next_width)
            bias = take(f"bias_{index}", next_width)
            layers.append((weights, bias))
            width = next_width
        if not layers or width != n_inputs:
            raise ValueError(f"its network has {width} outputs for {n_inputs} inputs")
        activation = as_choice("activation", header["activation"], ACTIVATIONS)
        return Network(perception, tuple(layers), activation, _flag(header, "squashed"), gain)


def _flag(header: Header, name: str) -> bool:
    if not isinstance(value := header[name], bool):
        raise ValueError(f"{name} must be true or false")
    return value
