"""One physical board behind two serial ports, in real time."""
