"""numpy versions of the kernels, so that a small problem need not wait for numba."""

from scipy.linalg.blas import dtrsv

from sos_rational.sdp.program import Array


def forward(shapes: Array, h: Array, t: Array, vector: Array, at_ports: Array) -> None:
    for n, ports, start, port, h_start, t_start, _ in shapes.tolist():
        lower = h[h_start : h_start + n * n].reshape(n, n).T
        own = vector[start : start + n] = dtrsv(lower, vector[start : start + n], lower=1)
        at_ports[port : port + ports] = t[t_start : t_start + ports * n].reshape(ports, n) @ own


def backward(shapes: Array, h: Array, t: Array, vector: Array, at_ports: Array) -> None:
    for n, ports, start, port, h_start, t_start, _ in shapes.tolist():
        lower = h[h_start : h_start + n * n].reshape(n, n).T
        pushed = at_ports[port : port + ports] @ t[t_start : t_start + ports * n].reshape(ports, n)
        own = vector[start : start + n] + pushed
        vector[start : start + n] = dtrsv(lower, own, lower=1, trans=1)


def assemble(front: Array, at: Array, source: Array, take: Array, signs: Array) -> None:
    front[at[:, None], at] += signs[:, None] * source[take[:, None], take] * signs
