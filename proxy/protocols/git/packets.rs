//! git's pkt-line framing: four hex digits of length, which count themselves, then the data.

use std::io::{self, Read};

/// The packet that ends a list of packets.
pub const FLUSH: &[u8] = b"0000";
/// How much data fits in one packet, beside its length and its band.
const MAX_BAND_DATA_BYTES: usize = 65_515;

/// One of the streams that share an answer, if the client has asked for `side-band-64k`.
#[derive(Clone, Copy)]
pub enum Band {
    Data = 1,
    /// git shows this band's text to its user, after `remote:`.
    Messages = 2,
}

/// Frames `text` as one packet.
pub fn line(text: impl AsRef<[u8]>) -> Vec<u8> {
    let data = text.as_ref();
    [format!("{:04x}", data.len() + 4).as_bytes(), data].concat()
}

/// Frames `data` as packets of one band, as many as it takes.
pub fn on_band(band: Band, data: &[u8]) -> Vec<u8> {
    let mut packets = Vec::new();
    for chunk in data.chunks(MAX_BAND_DATA_BYTES) {
        packets.extend(line([&[band as u8], chunk].concat()));
    }
    packets
}

/// Returns the packets that an advertisement starts with in version 0 of the protocol.
pub fn service_header(service: &str) -> Vec<u8> {
    [&line(format!("# service={service}\n")), FLUSH].concat()
}

/// Reads one packet as a line of text, without the line's end. Returns `None` for a flush.
pub fn read(from: &mut impl Read) -> io::Result<Option<String>> {
    let mut digits = [0; 4];
    from.read_exact(&mut digits)?;
    let length = str::from_utf8(&digits).ok().and_then(|hex| usize::from_str_radix(hex, 16).ok());
    let mut data = match length {
        Some(0) => return Ok(None),
        Some(length @ 4..) => vec![0; length - 4],
        _ => return Err(io::ErrorKind::InvalidData.into()),
    };
    from.read_exact(&mut data)?;
    Ok(Some(String::from_utf8_lossy(&data).trim_end_matches('\n').to_owned()))
}
