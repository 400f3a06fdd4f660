//! A snapshot for people: in words, in rows and as a web page. flashstat and `flashlab life` both
//! show these, so they cannot disagree. Users' names stay text in all of them.

pub mod advice;
pub mod facts;
pub mod histogram;
pub mod html;
pub mod life_page;
pub mod rows;
pub mod words;
