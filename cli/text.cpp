#include "cli/text.hpp"

#include <algorithm>
#include <bit>
#include <charconv>
#include <cmath>
#include <iomanip>
#include <iostream>
#include <sstream>

namespace geoshard::cli {
namespace {

bool starts_character(char byte) { return (static_cast<unsigned char>(byte) & 0xC0) != 0x80; }

/// The length of the character that `text` begins with. Zero if that is a control character, one
/// that XML forbids, or not UTF-8.
size_t printable_prefix(std::string_view text) {
  const auto first = static_cast<unsigned char>(text.front());
  if (first < 0x80) return first >= 0x20 && first != 0x7F ? 1 : 0;
  const size_t length = std::countl_one(first);
  if (length < 2 || length > std::min<size_t>(text.size(), 4)) return 0;
  char32_t code = first & (0x7F >> length);
  for (const char byte : text.substr(1, length - 1)) {
    if (starts_character(byte)) return 0;
    code = code << 6 | (byte & 0x3F);
  }
  const bool is_allowed = length == 2 ? code >= 0xA0
                          : length == 3
                              ? code >= 0x800 && code < 0xFFFE && (code < 0xD800 || code > 0xDFFF)
                              : code >= 0x10000 && code <= 0x10FFFF;
  return is_allowed ? length : 0;
}

std::string table_cell(const Record& record, const Column& column) {
  if (record.is_null(column.field)) return "";
  if (column.format != nullptr) return column.format(record.number(column.field));
  if (const auto* flag = std::get_if<bool>(&record.at(column.field))) return *flag ? "yes" : "no";
  return printable(record.text(column.field));
}

}  // namespace

std::string printable(std::string_view text) {
  constexpr std::string_view kDigits = "0123456789abcdef";
  std::string out;
  while (!text.empty()) {
    const size_t length = printable_prefix(text);
    const auto byte = static_cast<unsigned char>(text.front());
    out += text.substr(0, length);
    if (length == 0) out += {'\\', 'x', kDigits[byte / 16], kDigits[byte % 16]};
    text.remove_prefix(std::max<size_t>(length, 1));
  }
  return out;
}

std::string printable_lines(std::string_view text) {
  std::istringstream lines{std::string(text)};
  std::string out;
  for (std::string line; std::getline(lines, line);) {
    if (line.starts_with('\t')) line.replace(0, 1, "  ");  // as libpq indents its advice
    out += printable(line) + '\n';
  }
  return out;
}

size_t count_characters(std::string_view text) {
  return std::count_if(text.begin(), text.end(), starts_character);
}

std::string shortened(std::string_view text, size_t most) {
  if (count_characters(text) <= most) return std::string(text);
  size_t end = 0;
  for (size_t seen = 0; !starts_character(text[end]) || ++seen < most;) ++end;
  return std::string(text.substr(0, end)) + "…";
}

std::string shell_word(std::string_view text) {
  const auto is_plain = [](unsigned char c) {
    return std::isalnum(c) != 0 || std::string_view("/._-").find(c) != std::string_view::npos;
  };
  if (!text.empty() && std::all_of(text.begin(), text.end(), is_plain)) return std::string(text);
  std::string word = "'";
  for (const char c : text) word += c == '\'' ? "'\\''" : std::string(1, c);
  return word + "'";
}

std::string format_exact(double value) {
  char digits[32];
  return {digits, std::to_chars(std::begin(digits), std::end(digits), value).ptr};
}

std::string format_fixed(double value, int decimals) {
  std::ostringstream out;
  out << std::fixed << std::setprecision(decimals) << value;
  return out.str();
}

std::string format_count(double count) {
  std::string digits = format_fixed(std::abs(count), 0);
  for (ptrdiff_t at = std::ssize(digits) - 3; at > 0; at -= 3) digits.insert(at, ",");
  return count < 0 ? "-" + digits : digits;
}

std::string format_bytes(double bytes) {
  constexpr const char* kUnits[] = {"B", "kB", "MB", "GB", "TB", "PB"};
  size_t unit = 0;
  for (; bytes >= 1024 && unit + 1 < std::size(kUnits); ++unit) bytes /= 1024;
  return format_fixed(bytes, unit > 0 && bytes < 100 ? 1 : 0) + " " + kUnits[unit];
}

std::string format_percent(double share) { return format_fixed(100 * share, 1) + "%"; }

std::string counted(int64_t count, const std::string& noun) {
  return format_count(static_cast<double>(count)) + " " + noun + (count == 1 ? "" : "s");
}

void print_table(const Records& records, const std::vector<Column>& columns) {
  std::vector<std::string> lines(records.size() + 1);
  for (const Column& column : columns) {
    std::vector<std::string> cells{column.heading};
    for (const Record& record : records) cells.push_back(table_cell(record, column));
    size_t width = 0;
    for (const std::string& cell : cells) width = std::max(width, count_characters(cell));
    for (size_t i = 0; i < cells.size(); ++i) {
      const std::string padding(width - count_characters(cells[i]), ' ');
      lines[i] += (column.format != nullptr ? padding + cells[i] : cells[i] + padding) + "  ";
    }
  }
  for (const std::string& line : lines) {
    std::cout << line.substr(0, line.find_last_not_of(' ') + 1) << '\n';
  }
}

}  // namespace geoshard::cli
