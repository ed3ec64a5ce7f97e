//! The QUIC transport of jcoupling: client and hub.
