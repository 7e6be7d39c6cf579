"""The product of two sketches by a dense sign matrix."""

from sketchd_plugins.product.base import Product


class SignProduct(Product):
    """AᵀB within eps‖A‖‖B‖, as (SᵀA)ᵀ(SᵀB) / size for a dense sign matrix S.

    Clarkson and Woodruff 2009, Theorems 2.2 and 2.4; Sarlós 2006, Lemma 6. By Theorem A.3 of
    the former, each entry's error is also small against the lengths of its own two columns.

    >>> import numpy as np, sketchd
    >>> a, b = np.array([[2.0]]), np.array([[3.0, -4.0]])
    >>> sketchd.solve("product", a, b, method="sign").result["matrix"].round(9).tolist()
    [[6.0, -8.0]]
    """

    method = "sign"
