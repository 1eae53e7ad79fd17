"""The files of DLTdv, easyWand and Argus, which share their layouts."""
