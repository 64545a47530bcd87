"""Alpha vectors in the XML policy format of the solver SARSOP."""

from xml.etree import ElementTree

import numpy as np

from icvar_jax.core.types import FilePath


def write_alpha_vectors(path: FilePath, costs: np.ndarray, actions: np.ndarray, name: str) -> None:
    """Vectors of `costs` `[N, S]` and their `actions` `[N]`, for the model called `name`.

    The format holds rewards, so its policy takes the action of the greatest vector.
    """
    policy = ElementTree.Element("Policy", version="0.1", type="value", model=name)
    sizes = {"vectorLength": costs.shape[1], "numObsValue": 1, "numVectors": len(costs)}
    vectors = ElementTree.SubElement(policy, "AlphaVector", {k: str(x) for k, x in sizes.items()})
    for vector, action in zip(costs, actions.tolist(), strict=True):
        element = ElementTree.SubElement(vectors, "Vector", action=str(action), obsValue="0")
        element.text = "".join(f"{0 - cost:.9g} " for cost in vector.tolist())
    ElementTree.indent(policy, space="")
    ElementTree.ElementTree(policy).write(path, encoding="ISO-8859-1", xml_declaration=True)
