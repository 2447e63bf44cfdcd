//! The header that says what a file is. It is written once and never changed.
//!
//! ```text
//! 0        8         12      16    24      32      36
//! | magic  | version | kind  | id  | unit  | crc   |
//! ```

use crc32c::crc32c;

use crate::codec::{Fields, number_between, seal};
use crate::error::{Damage, Error, Result};
use crate::format::{FORMAT_VERSION, Kind, SEGMENT_SIZES, is_page_size};
use crate::handle::Handle;

const MAGIC: [u8; 8] = *b"\x89Wreckon";
const LEN: usize = 36;
/// A version field above this is taken for damage, and not for the work of a later release.
const VERSION_MAX: u32 = 0xFFFF;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Identity {
    pub(crate) kind: Kind,
    /// Random, and shared by a database and its WAL.
    pub(crate) id: u64,
    /// A database's page size; a log's segment size, or 0 if it is one file.
    pub(crate) unit: u64,
}

impl Identity {
    pub(crate) fn encode(self) -> Vec<u8> {
        let (version, kind) = (FORMAT_VERSION.to_le_bytes(), (self.kind as u32).to_le_bytes());
        seal(0, &[&MAGIC, &version, &kind, &self.id.to_le_bytes(), &self.unit.to_le_bytes()])
    }

    /// What every other checksum in the file continues from, so that none holds in another file.
    pub(crate) fn seed(self) -> u32 {
        seed_for(self.id)
    }

    /// An id whose [`seed`](Self::seed) is `seed`, to stand in for one that is lost.
    pub(crate) fn id_with_seed(seed: u32) -> u64 {
        number_between(0, seed, 0)
    }

    pub(crate) fn read(file: &Handle) -> Result<Self> {
        let (identity, flaw) = Self::read_mending(file)?;
        flaw.map_or(Ok(identity), Err)
    }

    /// Reads the header of `file`. If one bit has flipped, it comes with the error that says so.
    pub(crate) fn read_mending(file: &Handle) -> Result<(Self, Option<Error>)> {
        let mut block = [0; LEN];
        file.read(&mut block, 0)?;
        if let Some(identity) = Self::decode(&block) {
            return Ok((identity, None));
        }
        let mended = (0..LEN * 8).find_map(|bit| {
            let mut block = block;
            block[bit / 8] ^= 1 << (bit % 8);
            Self::decode(&block)
        });
        let mut fields = Fields(&block);
        let ours = fields.bytes(MAGIC.len()) == Some(&MAGIC);
        let path = file.path.clone();
        let damage = Error::corrupt(&path, 0, Damage::FileHeader);
        match (mended, fields.u32()) {
            (Some(identity), _) => Ok((identity, Some(damage))),
            _ if !ours => Err(Error::Foreign { path }),
            (_, Some(version)) if (FORMAT_VERSION + 1..=VERSION_MAX).contains(&version) => {
                Err(Error::NewerVersion { path, version })
            }
            _ => Err(damage),
        }
    }

    /// Refuses a file of any other kind.
    pub(crate) fn expect(self, expected: Kind, file: &Handle) -> Result<Self> {
        if self.kind == expected {
            Ok(self)
        } else {
            Err(Error::WrongKind { path: file.path.clone(), found: self.kind, expected })
        }
    }

    fn decode(block: &[u8]) -> Option<Self> {
        let mut fields = Fields::unseal(0, block)?;
        if fields.bytes(MAGIC.len())? != MAGIC || fields.u32()? != FORMAT_VERSION {
            return None;
        }
        let kind = kind_of(fields.u32()?)?;
        let (id, unit) = (fields.u64()?, fields.u64()?);
        let valid = match kind {
            Kind::Log | Kind::Batch => unit == 0 || SEGMENT_SIZES.contains(&unit),
            Kind::Database => is_page_size(unit),
            Kind::Wal => unit == 0,
        };
        valid.then_some(Self { kind, id, unit })
    }
}

fn kind_of(code: u32) -> Option<Kind> {
    let kinds = [Kind::Log, Kind::Batch, Kind::Database, Kind::Wal];
    kinds.into_iter().find(|kind| *kind as u32 == code)
}

pub(crate) fn seed_for(id: u64) -> u32 {
    crc32c(&id.to_le_bytes())
}

/// The fields of a header that fails its checksum. Any of them may be wrong.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct DamagedHeader {
    pub(crate) kind: Option<Kind>,
    pub(crate) id: u64,
    pub(crate) unit: u64,
}

impl DamagedHeader {
    pub(crate) fn read(file: &Handle) -> Result<Self> {
        /// The magic and the version come first.
        const KIND_AT: u64 = 12;
        let mut block = [0; 20];
        file.read(&mut block, KIND_AT)?;
        let mut fields = Fields(&block);
        let kind = fields.u32().and_then(kind_of);
        Ok(Self { kind, id: fields.u64().unwrap_or(0), unit: fields.u64().unwrap_or(0) })
    }

    /// The id to go by once `seed` has proved right: the header's own, if that has this seed.
    pub(crate) fn id_for(self, seed: u32) -> u64 {
        if seed_for(self.id) == seed { self.id } else { Identity::id_with_seed(seed) }
    }
}
