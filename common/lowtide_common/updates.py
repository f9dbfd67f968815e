"""The messages of an update over the air, and the layout of a bundle. See docs/protocol.md."""

# What a board runs. It follows each Hello, and a slot keeps it whole in its file "about".
ABOUT = b"\x01\x80"
ABOUT_FIELDS = ">I8s"  # The serial, and a digest of the slot's files. The version follows, as text.
ABOUT_BYTES = 14

# To a board. Each is answered with a Progress.
ASK, OFFER, CHUNK = b"\x01\x81", b"\x01\x82", b"\x01\x83"
HEADER = ">II32s"  # In an Offer, before the signature: the bundle's serial, size and SHA-256.
HEADER_BYTES = 40
CHUNK_FIELDS = ">I"  # Where in the bundle the bytes that follow belong.
CHUNK_BYTES = 768

# The state, the highest serial that the board has started, the start of the SHA-256 in the last
# Offer, the bytes that it holds of that bundle, and the length of its About. That follows, and
# then the cause of a refusal or of going back.
PROGRESS = b"\x01\x84"
PROGRESS_FIELDS = ">BI4sIB"
PROGRESS_BYTES = 16
IDLE, RECEIVING, INSTALLING, ON_TRIAL, REFUSED = 0, 1, 2, 3, 4

# What is signed: this, the board's name, a zero byte and the header. RSA, as in PKCS #1 v1.5.
SIGNED = b"lowtide bundle 1\0"
KEY_BYTES = 256
EXPONENT = 65537

FILE_FIELDS = ">BH"  # In a bundle, before each file's path and content: the lengths of both.
FILE_BYTES = 3
