use serde::{Serialize, de::DeserializeOwned};

/// The version of the file and of each record. A field that is added with a default needs no new
/// one.
pub const FORMAT: u8 = 1;

#[derive(Debug, thiserror::Error)]
pub enum BadRecord {
    #[error("its checksum is wrong")]
    Checksum,
    #[error("it has format {0}, and this trim reads up to {FORMAT}")]
    TooNew(u8),
    #[error(transparent)]
    Content(#[from] rmp_serde::decode::Error),
}

/// The format's number, MessagePack with field names, and a CRC-32 of both.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record(pub Vec<u8>);

impl Record {
    pub fn of(value: &impl Serialize) -> Self {
        let mut bytes = Vec::with_capacity(4096);
        bytes.push(FORMAT);
        let mut serializer =
            rmp_serde::Serializer::new(&mut bytes).with_struct_map().with_human_readable();
        value.serialize(&mut serializer).expect("a vector takes any plain data");
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        Self(bytes)
    }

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
