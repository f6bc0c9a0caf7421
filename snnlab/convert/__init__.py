"""From trained ReLU networks to spiking ones, and to and from NIR and snnTorch."""

from snnlab.convert.ann import ann_to_snn
from snnlab.convert.converted import Converted
from snnlab.convert.from_snntorch import from_snntorch
from snnlab.convert.nir_export import to_nir
from snnlab.convert.nir_import import from_nir

__all__ = ["Converted", "ann_to_snn", "from_nir", "from_snntorch", "to_nir"]
