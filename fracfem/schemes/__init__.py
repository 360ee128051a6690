"""Time schemes. They turn each time operator into w·d + h in the increment d, and know no mesh."""

from fracfem.schemes import l1, l1_cn, wsgd_bdf2, wsgd_cn

MULTISTEP = {module.SCHEME.name: module.SCHEME for module in (l1, l1_cn, wsgd_bdf2, wsgd_cn)}
