"""The errors of a check. The package takes them from here, so that this folder stands alone."""


class SOSRationalError(Exception):
    """The base class of every error of this package."""


class CertificateError(SOSRationalError):
    """No exact proof of the bound was found. The message gives the reason."""


class UnreadableError(CertificateError):
    """A file is no proof of a known version, or is past a limit."""
