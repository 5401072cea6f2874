//! Reads CSV and Green Button XML into typed rows.
