//! The relay behind Kamailio, with the flags of public platforms and with real phones.
