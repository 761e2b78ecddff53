"""The parameters of the Boltzmann machine, eq. (3)."""

from dataclasses import KW_ONLY, dataclass, replace

from torch import Tensor
from torch.nn.functional import pad

from amrf_torch.mrf.graph import full_graph
from amrf_torch.mrf.topology import Graph, Grid

# A learned coupling for each direction acts through eight at once, so it needs smaller steps.
DIRECTIONS, COUPLING_UNIT = 8, 0.1


@dataclass(frozen=True)
class Potentials:
    """p(s) ∝ exp(Σᵢ hᵢsᵢ + Σᵢⱼ Jᵢⱼsᵢsⱼ) over spins s = ±1, each edge counted once.

    Every tensor leads with the batch. Other dimensions have size 1 where a value is shared.

    Attributes:
        field: h, the paper's Wᵢ, `(batch, 1, 1, height, width)`.
        coupling: J, the paper's Wᵢⱼ, `(batch, 1, D, height, width)`.
        graph: the edges that Algorithm 3 kept, like `coupling`, or None for all of them.
        tied: where the parameters are tied, a bias for each band and then J, `(batch, 1, 1, K+1)`.
        depth: the planes of a volume, which are stacked along the height.
        topology: the model's `graph`, if it has one. A stage fills it in.
    """

    field: Tensor
    coupling: Tensor
    graph: Tensor | None = None
    tied: Tensor | None = None
    _: KW_ONLY
    depth: int = 1
    topology: Graph | None = None

    @property
    def neighbours(self) -> Grid:
        """How the nodes are joined."""
        return self.topology or Grid(self.depth)

    def adjusted(
        self, field: Tensor, coupling: Tensor | float, gains: tuple[Tensor, Tensor] | None = None
    ) -> "Potentials":
        """Return a·h + `field` and b·J + `coupling`, for learned offsets and `gains` (a, b)."""
        a, b = gains or (1, 1)
        return replace(self, field=a * self.field + field, coupling=b * self.coupling + coupling)

    def by_direction(self, offsets: Tensor, nodes: Tensor) -> Tensor:
        """Lay out an offset for each of a plane's `DIRECTIONS` like J, on the grid of `nodes`."""
        if self.topology is not None:  # its edges have no direction
            offsets = offsets.mean(0, keepdim=True)
        elif self.depth > 1:  # the planes before and after get none
            offsets = pad(offsets, (DIRECTIONS + 1, DIRECTIONS + 1))
        elif nodes.shape[-2] == 1:
            offsets = offsets[3:5]
        return COUPLING_UNIT * offsets[:, None, None]

    def pruned(self, graph: Tensor) -> "Potentials":
        """Drop the edges outside `graph`.

        Both ends of a dropped edge are off, so the neighbour is held at -1 and joins the field.
        """
        dropped = self.coupling * (full_graph(graph, self.neighbours) - graph)
        field = self.field - dropped.sum(-3, keepdim=True)
        return replace(self, field=field, coupling=self.coupling * graph, graph=graph)
