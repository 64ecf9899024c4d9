//! Records: their kinds, and their encoding.

use serde::{Serialize, de::DeserializeOwned};

/// The version of the file and of each record. A field that is added with a default needs no new
/// one.
pub const FORMAT: u8 = 1;

/// What a record describes. The numbers are part of the format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    /// What a translator or an agent keeps about itself, in a single record.
    Settings = 1,
    /// A call of a B2BUA or of the `ng` adapter.
    Call = 2,
    /// The registrations under one user name.
    User = 3,
    /// A binding of a translator.
    Binding = 4,
    /// At the agent, the session of a program without SIP. At the AS, a call record that its file
    /// has not taken yet.
    Session = 5,
    /// What the context server knows of one user.
    Context = 6,
    /// What the context server knows of one access network.
    Network = 7,
    /// An API token that the context server has issued.
    Token = 8,
}

/// Why a record cannot be read.
#[derive(Debug, thiserror::Error)]
pub enum BadRecord {
    /// Its bytes are damaged or cut short.
    #[error("its checksum is wrong")]
    Checksum,
    /// It has this format, which is not the one that this release reads.
    #[error("it has format {0}, and this trim reads up to {FORMAT}")]
    TooNew(u8),
    /// It is whole, but is no value of the type that was asked for.
    #[error(transparent)]
    Content(#[from] rmp_serde::decode::Error),
}

/// A value as it is stored: the format's number, MessagePack with field names, and a CRC-32 of
/// both.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record(pub Vec<u8>);

impl Record {
    /// Encodes a value.
    pub fn of(value: &impl Serialize) -> Self {
        let mut bytes = Vec::with_capacity(4096);
        bytes.push(FORMAT);
        let mut serializer =
            rmp_serde::Serializer::new(&mut bytes).with_struct_map().with_human_readable();
        value.serialize(&mut serializer).expect("a vector takes any plain data");
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        Self(bytes)
    }

    /// Decodes the value.
    ///
    /// # Errors
    ///
    /// When it is damaged, of a later format, or no `T`.
    pub fn read<T: DeserializeOwned>(&self) -> Result<T, BadRecord> {
        let checked = self
            .0
            .split_last_chunk()
            .filter(|(rest, sum)| crc32fast::hash(rest).to_le_bytes() == **sum);
        match checked.and_then(|(rest, _)| rest.split_first()).ok_or(BadRecord::Checksum)? {
            (&FORMAT, content) => Ok(T::deserialize(
                &mut rmp_serde::Deserializer::from_read_ref(content).with_human_readable(),
            )?),
            (&format, _) => Err(BadRecord::TooNew(format)),
        }
    }
}
