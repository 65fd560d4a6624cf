//! Divides the cores into blocks of about equal rows, each of which gets its own value and gradient.

use std::ops::Range;

use crate::data::Piece;

/// A shorter block would have a score too far from Gaussian to tell much about the curvature.
const LEAST_ROWS: usize = 32;

/// Consecutive rows of one piece's core, which all belong to one block.
pub struct Stretch {
    pub piece: usize,
    pub rows: Range<usize>,
    pub block: usize,
}

/// Returns the stretches of at most `count` blocks, in order. Either no block spans two pieces or, if the pieces
/// outnumber the blocks, no piece is cut.
pub fn stretches(pieces: &[Piece], count: usize, margin: usize) -> Vec<Stretch> {
    if pieces.len() > count { pooled(pieces, count) } else { cut(pieces, count, margin.max(LEAST_ROWS)) }
}

/// Each piece goes to the block in which its middle falls.
fn pooled(pieces: &[Piece], count: usize) -> Vec<Stretch> {
    let rows: usize = pieces.iter().map(|piece| piece.core.len()).sum();
    let (mut passed, mut last, mut block) = (0, None, 0);
    let each = pieces.iter().enumerate().map(|(piece, Piece { core, .. })| {
        let place = (passed + core.len() / 2) * count / rows;
        passed += core.len();
        block += usize::from(last.replace(place).is_some_and(|last| last != place));
        Stretch { piece, rows: core.clone(), block }
    });
    each.collect()
}

/// The longest block is as short as `count` and `least` allow.
fn cut(pieces: &[Piece], count: usize, least: usize) -> Vec<Stretch> {
    let parts =
        |piece: &Piece, most: usize| piece.core.len().div_ceil(most).min(piece.core.len() / least).max(1);
    let (mut too_short, mut enough) = (0, pieces.iter().map(|piece| piece.core.len()).max().unwrap_or(1));
    while enough - too_short > 1 {
        let middle = too_short.midpoint(enough);
        let fits = pieces.iter().map(|piece| parts(piece, middle)).sum::<usize>() <= count;
        *(if fits { &mut enough } else { &mut too_short }) = middle;
    }
    let all = pieces.iter().enumerate().flat_map(|(index, piece)| {
        evenly(piece.core.clone(), parts(piece, enough)).map(move |rows| (index, rows))
    });
    all.enumerate().map(|(block, (piece, rows))| Stretch { piece, rows, block }).collect()
}

/// Cuts `rows` into this many ranges, whose lengths differ by at most 1.
pub fn evenly(rows: Range<usize>, parts: usize) -> impl Iterator<Item = Range<usize>> {
    let edge = move |part: usize| rows.start + rows.len() * part / parts;
    (0..parts).map(move |part| edge(part)..edge(part + 1))
}
