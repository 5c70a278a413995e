// Maps, lists, vectors and strings, built, copied, thinned and dropped. Also the compiler's input.
#include <cstdio>
#include <list>
#include <map>
#include <memory>
#include <random>
#include <sstream>
#include <string>
#include <unordered_map>
#include <vector>

struct Document {
    std::string title;
    std::vector<std::string> words;
    std::list<int> links;
};

int main() {
    std::mt19937 random(1);
    size_t total = 0;
    for (int round = 0; round < 3; round++) {
        std::map<std::string, std::shared_ptr<Document>> documents;
        std::unordered_map<std::string, std::vector<int>> index;
        for (int n = 0; n < 40000; n++) {
            auto document = std::make_shared<Document>();
            std::ostringstream title;
            title << "a document with the number " << random() % 80000;
            document->title = title.str();
            for (unsigned left = random() % 12; left > 0; left--) {
                document->words.push_back("a word of some length, " + std::to_string(random() % 20000));
                document->links.push_back(n);
                index[document->words.back()].push_back(n);
            }
            documents[document->title] = document;
        }
        std::vector<Document> copies;
        for (auto &[title, document] : documents) copies.push_back(*document);
        total += copies.size() + index.size();
    }
    std::printf("%zu\n", total);
}
