#pragma once

// Text for people to read. It is UTF-8.

#include "cli/record.hpp"

namespace geoshard::cli {

/// With control characters and stray bytes written as \xNN, so that a name can neither drive a
/// terminal nor break a line or an XML document.
std::string printable(std::string_view text);
/// The same for a message, which keeps its line breaks.
std::string printable_lines(std::string_view text);

size_t count_characters(std::string_view text);
/// At most `most` characters, of which the last is an ellipsis if some were cut.
std::string shortened(std::string_view text, size_t most);

/// As one word of a shell's command.
std::string shell_word(std::string_view text);

/// The shortest text that reads back as the same number.
std::string format_exact(double value);
std::string format_fixed(double value, int decimals);
std::string format_count(double count);
std::string format_bytes(double bytes);
std::string format_percent(double share);
/// "1 row", "2 rows".
std::string counted(int64_t count, const std::string& noun);

struct Column {
  std::string heading;
  std::string field;
  /// Set for a number, which is aligned to the right.
  std::string (*format)(double) = nullptr;
};

void print_table(const Records& records, const std::vector<Column>& columns);

}  // namespace geoshard::cli
