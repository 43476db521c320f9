//! Bodies as other programs write them.

use std::io::Write;

pub fn npy(descr: &str, shape: &str, fortran_order: bool, data: &[u8]) -> Vec<u8> {
    let order = if fortran_order { "True" } else { "False" };
    let header = format!("{:<117}\n", format!("{{'descr': '{descr}', 'fortran_order': {order}, 'shape': {shape}, }}"));
    [b"\x93NUMPY\x01\x00", &(header.len() as u16).to_le_bytes()[..], header.as_bytes(), data].concat()
}

pub fn npy_of(cloud: &[Vec<f64>]) -> Vec<u8> {
    let data: Vec<u8> = cloud.iter().flatten().flat_map(|value| value.to_le_bytes()).collect();
    npy("<f8", &format!("({}, {})", cloud.len(), cloud[0].len()), false, &data)
}

pub fn npy_of_singles(cloud: &[Vec<f64>]) -> Vec<u8> {
    let data: Vec<u8> = cloud.iter().flatten().flat_map(|&value| (value as f32).to_le_bytes()).collect();
    npy("<f4", &format!("({}, {})", cloud.len(), cloud[0].len()), false, &data)
}

pub const MULTIPART: [(&str, &str); 1] = [("content-type", "multipart/form-data; boundary=\"cut\"")];

pub fn multipart(parts: &[(&str, &[u8])]) -> Vec<u8> {
    let part = |(name, content): &(&str, &[u8])| {
        [
            format!("--cut\r\nContent-Disposition: form-data; filename=\"a;name=b\"; name=\"{name}\"\r\n\r\n")
                .as_bytes(),
            content,
            b"\r\n",
        ]
        .concat()
    };
    parts.iter().flat_map(part).chain(*b"--cut--\r\n").collect()
}

pub fn gzip(content: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(content).unwrap();
    encoder.finish().unwrap()
}

pub fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}
