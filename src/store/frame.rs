//! The byte-level formats: checksummed records, and sequences of aligned arrays.

use arrow_buffer::{ArrowNativeType, Buffer, MutableBuffer, ScalarBuffer};
use offload_plan::{Error, Result};
use offload_vector::Pool;
use serde::Serialize;
use serde::de::DeserializeOwned;

/// Raise this with any change to a file's layout. Files of another version are never read.
pub const FORMAT_VERSION: u32 = 2;

const MAGIC: &[u8; 4] = b"PGOF";
/// Length, checksum, version and magic.
const TRAILER: usize = 16;
/// Arrays start on a cache line.
const ALIGNMENT: usize = 64;

pub(crate) fn damaged(what: &str) -> Error {
    Error::Store(what.into())
}

/// Serializes `value` with a trailer, so that it can be read back from the end of a file.
pub(crate) fn seal(value: &impl Serialize) -> Vec<u8> {
    let mut bytes = postcard::to_stdvec(value).expect("plain data serializes");
    let fields = [bytes.len() as u32, crc32fast::hash(&bytes), FORMAT_VERSION];
    bytes.extend(fields.iter().flat_map(|field| field.to_le_bytes()));
    bytes.extend(MAGIC);
    bytes
}

pub(crate) fn unseal<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    let (body, trailer) =
        bytes.split_last_chunk::<TRAILER>().ok_or_else(|| damaged("the file is truncated"))?;
    let [len, checksum, version, _] = [0, 1, 2, 3].map(|i| u32::from_le_bytes(trailer.as_chunks().0[i]));
    if !trailer.ends_with(MAGIC) {
        return Err(damaged("the file is truncated or damaged"));
    }
    if version != FORMAT_VERSION {
        return Err(Error::Store(format!("the file has format version {version}, not {FORMAT_VERSION}")));
    }
    let record = body.len().checked_sub(len as usize).map(|start| &body[start..]);
    let record = record.filter(|record| crc32fast::hash(record) == checksum);
    record
        .and_then(|record| postcard::from_bytes(record).ok())
        .ok_or_else(|| damaged("the file fails its checksum"))
}

/// Serializes a list as its bytes. Every query on a changing table reads a manifest, with thousands of
/// runs and words, and varints would take ten times as long.
pub(crate) mod verbatim {
    use std::ops::Range;

    use serde::{Deserialize, Deserializer, Serializer};

    pub trait Word {
        fn pack(&self) -> u64;
        fn unpack(word: u64) -> Self;
    }

    impl Word for u64 {
        fn pack(&self) -> u64 {
            *self
        }

        fn unpack(word: u64) -> Self {
            word
        }
    }

    impl Word for Range<u32> {
        fn pack(&self) -> u64 {
            u64::from(self.end) << 32 | u64::from(self.start)
        }

        fn unpack(word: u64) -> Self {
            word as u32..(word >> 32) as u32
        }
    }

    pub fn serialize<S: Serializer>(words: &[impl Word], out: S) -> Result<S::Ok, S::Error> {
        let bytes: Vec<[u8; 8]> = words.iter().map(|word| word.pack().to_le_bytes()).collect();
        out.serialize_bytes(bytes.as_flattened())
    }

    pub fn deserialize<'a, D: Deserializer<'a>, T: Word>(input: D) -> Result<Vec<T>, D::Error> {
        let (words, _) = <&[u8]>::deserialize(input)?.as_chunks();
        Ok(words.iter().map(|word| T::unpack(u64::from_le_bytes(*word))).collect())
    }
}

/// Appends numbers and arrays, for a `Reader` to take back in the same order.
#[derive(Default)]
pub(crate) struct Writer(pub MutableBuffer);

impl Writer {
    pub fn number(&mut self, number: usize) {
        self.0.extend_from_slice(&(number as u64).to_le_bytes());
    }

    pub fn pool(&mut self, pool: &Pool) {
        self.array(pool.offsets());
        self.array(pool.bytes());
    }

    pub fn align(&mut self) {
        self.0.resize(self.0.len().next_multiple_of(ALIGNMENT), 0);
    }

    pub fn array<T: ArrowNativeType>(&mut self, values: &[T]) {
        self.number(values.len());
        self.align();
        self.0.extend_from_slice(values);
    }
}

pub(crate) struct Reader {
    bytes: Buffer,
    position: usize,
}

impl Reader {
    /// `bytes` must start where the writer was aligned.
    pub fn new(bytes: Buffer) -> Self {
        Self { bytes, position: 0 }
    }

    fn take(&mut self, len: Option<usize>) -> Result<Buffer> {
        let end = len.and_then(|len| self.position.checked_add(len)).filter(|&end| end <= self.bytes.len());
        let end = end.ok_or_else(|| damaged("a vector is malformed"))?;
        let taken = self.bytes.slice_with_length(self.position, end - self.position);
        self.position = end;
        Ok(taken)
    }

    pub fn pool(&mut self) -> Result<Pool> {
        Ok(Pool::borrowed(self.array()?, self.array::<u8>()?.into_inner()))
    }

    pub fn number(&mut self) -> Result<usize> {
        Ok(u64::from_le_bytes(self.take(Some(8))?.as_chunks().0[0]) as usize)
    }

    pub fn array<T: ArrowNativeType>(&mut self) -> Result<ScalarBuffer<T>> {
        let len = self.number()?;
        self.position = self.position.next_multiple_of(ALIGNMENT);
        Ok(self.take(len.checked_mul(size_of::<T>()))?.into())
    }
}
