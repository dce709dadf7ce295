//! The files, values and environments that people really have.

mod environment;
