"""The undecimated (stationary) wavelet transform."""

from ..backend.records import with_fields
from ..inputs.docstrings import with_shared_arguments
from ..ops.geometry import FilterBank, Size
from .separable import DWT


@with_shared_arguments
class SWT(DWT):
    """The stationary wavelet transform: the DWT of every shift of an image, of any size.

    At level j, counted from 1, coefficients that are 2ʲ apart form the DWT of one shift. With
    `border="periodization"` bands keep the image's size and equal `pywt.swt2`. With other borders
    they grow by the filters' support, which makes the transform exactly invertible.

    Args:
        wavelet: Any discrete wavelet of PyWavelets, or `"qmf9"`.
        levels: The maximum number of levels, as for `DWT`.
        spatial_dims: How many of the last axes to transform, as for `DWT`.

    See Also:
        - `DWT`: The decimated form, which is faster and needs less memory.
        - `WaveletDenoiser`: Applies a shrinkage rule in this transform.

    Examples:
        >>> import pywt.data, torch, torchdenoise as td
        >>> swt = td.SWT("db2", levels=3, border="periodization")
        >>> low, highs = swt(torch.tensor(pywt.data.camera()[:40, :41]))
        >>> smooth = swt.inverse(low, [high / 2 for high in highs], (40, 41))
    """

    def _bank(self, size: Size, index: int) -> FilterBank:
        taps, dilation = self.filters.analysis, 2**index
        if self.border == "periodization":
            before = dilation * (self.length // 2 - 1)
            return FilterBank(taps, size, size, before, "periodic", 1, dilation)
        support = dilation * (self.length - 1)
        band_size = tuple([side + support for side in size])
        return FilterBank(taps, size, band_size, support, self.border, 1, dilation)

    def _inverse_bank(self, bank: FilterBank) -> FilterBank:
        # Halve the taps, because the even and the odd shift each reconstruct the whole signal.
        taps = tuple([tuple([tap / 2 for tap in taps]) for taps in self.filters.synthesis])
        border = "periodic" if bank.border == "periodic" else "zero"
        return with_fields(bank, taps=taps, border=border)
