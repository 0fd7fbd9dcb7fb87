"""Formats that we know by sight and do not read, with the way to get at their pixels."""

import re
from pathlib import Path
from typing import NamedTuple


class Foreign(NamedTuple):
    name: str
    signature: bytes
    #: They decide only for a file that no signature claims.
    extensions: str
    conversion: str
    #: Python that gives the pixels.
    loader: str

    @property
    def refusal(self) -> str:
        return (
            f"{self.name} is not supported; {self.conversion}, or load it in Python with "
            f"{self.loader} and pass the array to invgd.denoise or invgd.deblur"
        )


_BIO_FORMATS = "convert it to .ome.tif with Fiji or Bio-Formats' bfconvert"
_ANY_EDITOR = "convert it to PNG or TIFF"
_IMAGECODECS = "imagecodecs.imread(path)"

RAW = Foreign(
    "camera raw",
    rb"II\*\0....CR\x02|....ftypcrx |IIR[OS]|MMOR|IIU\0|II\x1a\0\0\0HEAP|FUJIFILM|FOVb|\0MRM",
    ".3fr .arw .cr2 .cr3 .crw .dcr .dng .erf .iiq .kdc .mef .mos .nef .nrw .orf .pef .raf .rw2 "
    ".sr2 .srf .srw",
    "develop it to a 16-bit TIFF with darktable or `dcraw -4 -T`",
    "rawpy.imread(path).postprocess(output_bps=16)",
)
DICOM = Foreign(
    "DICOM",
    rb".{128}DICM",
    ".dcm .dicom .ima",
    "convert its series to NIfTI with dcm2niix",
    "pydicom.dcmread(path).pixel_array",
)
_KNOWN = (
    RAW,
    DICOM,
    Foreign("Zeiss CZI", rb"ZISRAWFILE", ".czi", _BIO_FORMATS, "czifile.imread(path)"),
    Foreign("Nikon ND2", rb"\xda\xce\xbe\x0a", ".nd2", _BIO_FORMATS, "nd2.imread(path)"),
    Foreign("Leica LIF", rb"\x70\0\0\0....\x2a", ".lif", _BIO_FORMATS, "liffile.imread(path)"),
    Foreign("DeltaVision", rb"(?!)", ".dv .r3d", _BIO_FORMATS, "mrc.imread(path)"),
    Foreign(
        "HDF5",
        rb"(.{512})?\x89HDF\r\n\x1a\n",
        ".h5 .hdf5 .ims .nxs",
        "save one of its datasets as TIFF or .npy",
        "h5py.File(path)[name][()]",
    ),
    Foreign("AVIF", rb"....ftypavi[fs]", ".avif", _ANY_EDITOR, _IMAGECODECS),
    Foreign(
        "HEIC",
        rb"....ftyp(he[iv][cxms]|m[is]f1)",
        ".heic .heif .hif",
        "convert it to PNG with heif-convert",
        "numpy.asarray(pillow_heif.open_heif(path))",
    ),
    Foreign(
        "NIfTI in two files, or Analyze,",
        rb"\x5c\x01\0\0.{340}(ni1)?\0|\0\0\x01\x5c.{340}(ni1)?\0|....ni2\0",
        "",
        "convert it to .nii with nibabel's nib-convert",
        "nibabel.load(path).get_fdata()",
    ),
    Foreign("NRRD", rb"NRRD000", ".nrrd", "save it as NIfTI from 3D Slicer", "nrrd.read(path)[0]"),
    Foreign("GIF", rb"GIF8[79]a", "", _ANY_EDITOR, _IMAGECODECS),
    # Early ND2 files begin as JPEG 2000 does, so only the name tells.
    Foreign("JPEG 2000", rb"(?!)", ".jp2 .j2k", _ANY_EDITOR, _IMAGECODECS),
    Foreign("JPEG XL", rb"\0\0\0\x0cJXL |\xff\x0a", "", _ANY_EDITOR, _IMAGECODECS),
)


def recognised(path: Path, head: bytes) -> Foreign | None:
    """By its first bytes, or else by its extension."""
    signed = [kind for kind in _KNOWN if re.match(kind.signature, head, re.DOTALL)]
    named = [kind for kind in _KNOWN if path.suffix.lower() in kind.extensions.split()]
    return next(iter(signed + named), None)
