//! Place/transition nets in PNML, the interchange format of ISO/IEC 15909-2.
//!
//! Pages are flattened, reference nodes are resolved, and nodes are named by their ids. Final markings
//! use the `<finalmarkings>` element of process-mining tools. A net that needs more, such as colours
//! or inhibitor arcs, is refused rather than read as a different net.
//!
//! ```
//! use jcoupling_model::{PtNet, pnml};
//!
//! let mut net = PtNet::new("switch");
//! net.mark("off", 1).transition("press", [("off", 1)], [("on", 1)]);
//! assert_eq!(pnml::read(pnml::write(&net).as_bytes())?, net);
//! # Ok::<(), jcoupling_model::Error>(())
//! ```

mod read;
mod write;
mod xml;

use crate::{Error, PtNet};

/// Reads the one net of a file, in the encoding that the file marks or declares.
///
/// # Errors
/// [`Error::Syntax`], with the line and the cause.
pub fn read(file: &[u8]) -> Result<PtNet, Error> {
    read::net(&xml::parse(file)?, None)
}

/// Reads the net with this id from a file that may have several.
///
/// # Errors
/// As for [`read()`].
pub fn read_net(file: &[u8], id: &str) -> Result<PtNet, Error> {
    read::net(&xml::parse(file)?, Some(id))
}

/// Writes a net. A name that cannot be an XML id is kept as the node's label.
pub fn write(net: &PtNet) -> String {
    write::document(net)
}
